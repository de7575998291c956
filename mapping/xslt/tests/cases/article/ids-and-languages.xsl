<xsl:stylesheet version="1.0" xmlns:xsl="http://www.w3.org/1999/XSL/Transform">
  <xsl:template match="/"><out><xsl:apply-templates select="id(//@see)/title | id('why nowhere')/p"/></out></xsl:template>
  <xsl:template match="id('end')/title"><end/></xsl:template>
  <xsl:template match="*"><text en="{lang('EN')}" gb="{lang('en-gb')}" nb="{lang('nb')}" e="{lang('e')}"/></xsl:template>
</xsl:stylesheet>
